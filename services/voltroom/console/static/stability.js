export const studyTabs = () => [];
